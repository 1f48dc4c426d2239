"""What summary.json says of the tracking."""

import dataclasses
from typing import Any

from .doubts import cause, remedy
from .pipeline import Pipeline


def summary_of(pipeline: Pipeline) -> dict[str, Any]:
    return {
        **pipeline.counts,
        **pipeline.findings(),
        "doubts": [
            {
                "kind": "lost" if doubt.is_lost else "degenerate",
                "cause": cause(doubt),
                "remedy": remedy(doubt, pipeline.sensors),
                **dataclasses.asdict(tally),
            }
            for doubt, tally in sorted(pipeline.doubts.copy().items(), reverse=True)
        ],
        "device": pipeline.device.name,
        "seconds": {stage: round(seconds, 4) for stage, seconds in pipeline.seconds().items()},
    }
