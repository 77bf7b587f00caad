"""Studies: one file of scenarios, sweeps, samples and searches, run to tables and a report.

`run` is the driver. `read` checks the file, `execute` cuts it into tasks and computes each one,
and `results` puts the tasks' results together as arrays, tables and a report.
"""
