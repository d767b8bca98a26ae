"""Studies that take many solves or data: strategies, scans, uncertainty and fitting."""
