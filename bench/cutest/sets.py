"""The problems, in sets, each with a half for tuning and a half for the published figures."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from basin._typing import Vector
from bench.cutest import s2mpj
from problems import mgh, nist

_SMOOTH = """
ALLINIT ALLINITU BDQRTIC BIGGSB1 BRANIN CAMEL6 CHENHARK CHNROSNB CLIFF CLUSTERLS COOLHANSLS
CRAGGLVY CUBE DEGDIAG DEGTRID DEGTRID2 DENSCHNB DEVGLA1 DEVGLA2 DIAGIQB DIAGIQE DIAGPQB DIXON3DQ
DJTL EDENSCH EG1 EG2 EGGCRATEB EIGENALS EIGENBLS ELATVIDUB ENGVAL1 ENGVAL2 ERRINRSM EXP2B EXPFIT
EXPLIN2 EXPQUAD FLETBV3M FLETCBV2 FLETCBV3 GENROSE GENROSEB GROWTHLS HARKERP2 HART6 HATFLDA
HEART6LS HEART8LS HILBERTB HIMMELBB HIMMELBCLS INDEF INDEFM JUDGE KSSLS LEVYMONT LEVYMONT10
LOGHAIRY LOGROS LSC1LS MANCINO MARATOSB MDHOLE MEXHAT MODBEALE NCVXBQP2 NONCVXU2 NONCVXUN NONDQUAR
OSCIGRAD OSCIPATH PALMER1 PALMER1A PFIT1LS PFIT2LS POWELLSQLS POWERSUM PRICE3B PRICE4B QING QINGB
QUARTC RAYBENDL RECIPELS S308 SCHMVETT SCOND1LS SCURLY10 SENSORS SIMBQP SINEVAL SINQUAD SINQUAD2
SISSER2 SNAIL SPARSINE SPIN2LS SSBRYBND SSI STREG STRTCHDV TQUARTIC TRIDIA TRIGON2 WAYSEA1 WAYSEA1B
WEEDS YFITU ZANGWIL2 n10FOLDTRLS
"""
_CONSTRAINED = """
ALLINITC BT10 CAMSHAPE CB2 CHACONN1 CONGIGMZ CSFI1 DEMYMALO DIXCHLNG EIGENA2 EIGMAXA FLETCHER
GIGOMEZ1 GILBERT HIMMELP2 JANNSON3 KIWCRESC LOOTSMA LUKVLE10 MADSSCHJ MAKELA2 MARATOS MIFFLIN1
MINMAXBD MINPERM MWRIGHT POLAK2 READING4 ROSEPETAL S316m322 SINROSNB SPINOP STREGNE SYNTHES1
TRUSPYR1 TRYmB WACHBIEG ZECEVIC3 ZY2
"""
_RESIDUALS = """
CHEMRCTA CUBENE DEVGLA1NE EIGENA ERRINROSNE EXTROSNBNE HATFLDANE HIMMELBD LEVYMONE10 LSC2 OSCIPANE
POWELLSQ QINGNE SEMICON1 VIBRBEAMNE YFITNE
"""
#: As in Moré and Wild's set, these are started from ten times as far too.
_FAR = "*10"


class Set(NamedTuple):
    """A kind of problem, and the relative noise on its objective or on each residual."""

    kind: str
    noise: float = 0.0


SETS = {
    "smooth": Set("smooth"),
    "noisy": Set("smooth", 1e-3),
    "constrained": Set("constrained"),
    "residuals": Set("residuals"),
    "residuals-1e-6": Set("residuals", 1e-6),
    "residuals-1e-3": Set("residuals", 1e-3),
}


@dataclass(frozen=True, eq=False)
class Problem:
    """``values`` gives the residuals, or else the objective and then the constraints."""

    shape: s2mpj.Shape
    values: Callable[[Vector], Vector]


def names_of(kind: str, half: str) -> list[str]:
    """Every second problem of a kind is in the half ``"tune"``, and the others in ``"test"``."""
    classic = [problem.name for problem in mgh.PROBLEMS if 2 <= problem.x0.size <= 12]
    if kind == "smooth":
        groups = [_SMOOTH.split(), classic]
    elif kind == "residuals":
        groups = [_RESIDUALS.split(), classic, [name + _FAR for name in classic], nist.NAMES]
    else:
        groups = [_CONSTRAINED.split(), _hock_schittkowski_and_linear()]
    chosen = {"tune": slice(0, None, 2), "test": slice(1, None, 2), "all": slice(None)}[half]
    return [name for names in groups for name in names[chosen]]


def _hock_schittkowski_and_linear() -> list[str]:
    return [
        name
        for name, row in s2mpj.catalogue().items()
        if row["ptype"] == "l" or (row["ptype"] == "n" and name[:2] == "HS" and name[2].isdigit())
        if 2 <= int(row["dim"]) <= 12 and int(row["mcon"]) <= 100 and row["isfeasibility"] == "0"
    ]


@functools.cache
def load(kind: str, name: str) -> Problem:
    """The problem with this name, as one of this kind."""
    if name in nist.NAMES:
        data = nist.load(name)
        return Problem(_unbounded(data.starts[0]), data.residual)
    for classic in mgh.PROBLEMS:
        if classic.name == name.removesuffix(_FAR):
            shape = _unbounded(classic.x0 * (10 if name.endswith(_FAR) else 1))
            if kind == "residuals":
                return Problem(shape, classic.residual)
            return Problem(shape, lambda x, cost=classic.cost: np.array([cost(x)]))
    shape, values = s2mpj.load(name)
    return Problem(shape, (lambda x: values(x)[1:]) if kind == "residuals" else values)


def _unbounded(x0: Vector) -> s2mpj.Shape:
    wide, none = np.full(x0.size, np.inf), np.empty(0)
    return s2mpj.Shape(x0, -wide, wide, none, none, none > 0, np.empty((0, x0.size)), none)
