# Each program of the manual is the real one, with flags appended that make it end soon.
set -e
sampler="--nlive 60 --naccept 4"

bilby-roq-pv2() {
    local quick= expected=0
    case "$*" in
        # Fewer samples would be refused.
        compare*--waveform*) ;;
        compare*_result.*) ;;
        compare*) quick=$sampler ;;
        campaign*--injection-file*) quick="$sampler --check-samples 10" ;;
        campaign*) quick="$sampler --check-samples 10 --injections 2" ;;
        # The manual says that this one fails its certificate.
        build*"--unconverged keep"*) expected=1 ;;
        build*) quick="--draws 2e4 --maximum-patches 1 --mass-ratio 0.7 1 --maximum-spin 0.2" ;;
        validate*) quick="--draws 2e4" ;;
    esac
    local code=0
    command bilby-roq-pv2 "$@" $quick || code=$?
    [ $code = $expected ]
}

python() {
    local quick=
    case "$*" in
        examples/paper_case_a.py* | examples/real_events.py*) quick=$sampler ;;
        *benchmarks.likelihoods*)
            quick="--quick --durations 4 --peers roq --real-roq-up-to 0 --extras" ;;
        *benchmarks.injections*--detected*) quick="--count 2" ;;
        *benchmarks.injections*) quick="--count 2 --repeated 1" ;;
        *benchmarks.samplers*) quick="--cases 4s --seeds 1 --nested 60/4 --long" ;;
        *benchmarks.whole_analysis*) quick="--run ours $sampler" ;;
    esac
    command python "$@" $quick
}

bilby_pipe() {
    command bilby_pipe "$@" --sampler-kwargs "{nlive: 60, naccept: 4, self_check: 10}"
    ls outdir*"${1%.ini}"*/final_result/*_result.hdf5
}

# Nothing listens beyond this machine.
dask() { command dask "$@" --host 127.0.0.1 --dashboard-address 127.0.0.1:0; }

# The environment that runs this test is already set up. Tests are only found, not run again.
make() { command make VENV="$VENV" --assume-old="$VENV/base" --assume-old="$VENV/test" "$@"; }
pip() { :; }
export PYTEST_ADDOPTS="--collect-only -q"
