"""Studies: one file of scenarios, sweeps, samples and searches, run to tables and a report.

`run` is the driver. `read` checks the file, `execute` cuts it into tasks and computes each one,
`results` puts them together, and `report` shows them.
"""
