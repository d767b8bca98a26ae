"""`python -m ocp` is the command `ocp`."""

from ocp.cli.main import program

if __name__ == "__main__":
    program()
