# Settings of the Dagster instance. `enns` copies this file to $ENNS_HOME/dagster once, where it may be edited.
telemetry:
  enabled: false

nux:
  enabled: false

concurrency:
  pools:
    granularity: op
    default_limit: 2
  runs:
    max_concurrent_runs: 2

run_queue:
  dequeue_interval_seconds: 1

run_monitoring:
  enabled: true
  free_slots_after_run_end_seconds: 60

# Only runs of the sensor and the schedule ask for retries, and only a crash gets one.
run_retries:
  enabled: true
  retry_on_asset_or_op_failure: false

python_logs:
  python_log_level: INFO
  managed_python_loggers: [enns_pipeline]

# Capturing standard output would take the terminal from the progress bar. All messages are in the event log.
compute_logs:
  module: dagster._core.storage.noop_compute_log_manager
  class: NoOpComputeLogManager

retention:
  sensor:
    purge_after_days:
      skipped: 1
