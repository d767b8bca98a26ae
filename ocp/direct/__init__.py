"""Direct methods: transcribe the problem, solve it with IPOPT, refine until it is accurate."""
