"""What tables and legends call the receivers."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable

from afdm_torch.evaluation.points import Point


def labels_of(points: Iterable[Point]) -> dict[str, str]:
    """Each receiver's label. One that several share is followed by what differs in their paths."""
    labels = {point.receiver: point.label or point.receiver for point in points}
    distinct = {}
    for name, label in labels.items():
        sharing = [other for other in labels if labels[other] == label]
        if len(sharing) > 1 and name != label:
            rivals = [_parts(other) for other in sharing if other not in (name, label)]
            own = [p for p in _parts(name) if not rivals or any(p not in one for one in rivals)]
            label = f"{label}: {'/'.join(own[-2:])}"
        distinct[name] = label
    uses = Counter(distinct.values())
    return {name: label if uses[label] == 1 else name for name, label in distinct.items()}


def _parts(name: str) -> list[str]:
    return re.split(r"[/\\]", name.removesuffix(".ckpt"))
