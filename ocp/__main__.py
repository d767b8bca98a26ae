"""`python -m ocp` is the command `ocp`."""

from ocp.cli.main import main

if __name__ == "__main__":
    main()
