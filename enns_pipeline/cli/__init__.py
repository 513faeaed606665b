"""The ``enns`` command line.

Commands import the library and Dagster inside their functions, so that ``--help`` and argument errors do
not wait for them to load.
"""
