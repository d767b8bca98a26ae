"""Simulation with events on states: rules, and thresholds in rates, sliding included."""
