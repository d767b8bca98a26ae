"""The mesh loop, its estimate of the error, and the rules that give the next mesh."""
