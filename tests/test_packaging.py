import configparser
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_every_table_and_basis_is_shipped():
    """An editable install finds them wherever they are, so nothing else would miss one."""
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    patterns = [".py", *setup["options.package_data"]["*"].replace("*", "").split(", ")]
    files = [
        path
        for folder in ("bilby_roq_pv2", "basis_data")
        for path in (ROOT / folder).rglob("[!.]*")
        if path.is_file() and "__pycache__" not in path.parts
    ]
    assert ROOT / "bilby_roq_pv2/py.typed" in files
    assert [path for path in files if not path.name.endswith(tuple(patterns))] == []
