"""What ``bilby-roq-pv2 check`` says of a bilby_pipe ini file, with no strain."""
