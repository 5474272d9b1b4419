"""Several diffusion runs of one session."""

from qsmflow.findings.declaration import Finding, Kind

RUNS_MERGEABLE = Finding(
    "runs-mergeable",
    "The scan could be fitted together with other runs.",
    "Each run has its own maps. With `dti_merge_runs`, one tensor is fitted to {names} together, "
    "which is less noisy.",
    kind=Kind.NOTE,
)
RUNS_KEPT_APART = Finding(
    "runs-kept-apart",
    "Runs cannot be merged, and have separate maps.",
    "{path} is not merged with {other}, as {reason}.",
    kind=Kind.NOTICE,
)
RUN_LEFT_OUT = Finding(
    "run-left-out",
    "A run that was to be merged has no part in the maps.",
    "{path} has no part in the merged maps, as {reason}.",
)
RUN_ECHO_TIME_UNKNOWN = Finding(
    "run-echo-time-unknown",
    "A merged run states no echo time.",
    "{path} has no EchoTime in its sidecar, and is merged as if it had that of the other runs.",
    kind=Kind.NOTICE,
)
