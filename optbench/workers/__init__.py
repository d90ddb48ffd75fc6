"""This package runs jobs in child processes, on this machine or on a Dask cluster.

A `Stage` submits jobs to a `Pool` and retries them. The pool runs each job in a `Sandbox`, a child
process whose main loop is in `worker.py`.
"""
