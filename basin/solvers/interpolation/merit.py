"""Keeps the penalty on the constraints' violation high enough, and no higher.

The rules are those of Ragonneau (2022), section 5.2.3, but each constraint is first divided by its
own steepness.
"""

from basin.solvers.interpolation.state import DfoDescent, Trial

#: The penalty is set to this many times what is needed, once it is below the second multiple.
_AMPLE, _SCARCE = 1.5, 1.2
#: A step that lowers the violation by less than this share of what it might is no guide.
_TELLING = 0.01
#: How often a step is made again because a higher penalty has moved the centre.
_ATTEMPTS = 3


def has_penalty(descent: DfoDescent) -> bool:
    """Whether the merit weighs an objective against constraints."""
    return descent.model.functions > 1 and descent.model.arrays["weights"].item(0) > 0


def reweigh(descent: DfoDescent) -> None:
    """Suit the weights and the penalty to the constraints as they are at the centre."""
    model = descent.model
    if has_penalty(descent):
        model.weigh(descent.radius)
        penalty = _AMPLE * model.pull or model.steepness(descent.radius).item(0) or 1.0
        model.penalty = descent.severity * penalty
    model.recentre()


def downhill_step(descent: DfoDescent, radius: float) -> Trial | None:
    """The trust-region step, after any rise of the penalty that it needs to lower the merit."""
    model = descent.model
    for attempts_left in reversed(range(_ATTEMPTS)):
        if (x := model.downhill(radius)) is None:
            return None
        if not (attempts_left and has_penalty(descent)):
            break
        if model.relief > _TELLING * min(model.violation, radius):
            needed = -descent.severity * model.gain / model.relief
            if model.penalty < _SCARCE * needed:
                model.penalty = _AMPLE * needed
        if not model.recentre():
            break
    assert x is not None
    return Trial(x, radius, model.length, model.gain + model.penalty * model.relief)
