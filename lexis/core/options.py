"""The values of the public options. Type checkers and `check_choice` read the same lists."""

from collections.abc import Callable, Mapping
from typing import Any, Literal

Unit = Literal["days", "weeks", "months", "years"]
ScaleKind = Literal["calendar", "age", "duration"]
Join = Literal["left", "inner"]
HistoryNames = Literal["order", "set", "last"]
Later = Literal["keep", "drop"]
Overlap = Literal["merge", "stockpile"]
Take = Literal["any", "count", "last", "mean", "min", "max"]
OutsideRule = Literal["error", "drop", "nearest"]
Outside = OutsideRule | Mapping[str, OutsideRule]

Standard = Literal["who", "europe2013"]
Incomplete = Literal["error", "missing"]
CountVariance = Literal["ghosh-lin", "jackknife"]
NetMethod = Literal["pohar-perme", "ederer2"]
AgeStandard = Literal["icss1", "icss2", "icss3"]

PoissonLink = Literal["log", "identity"]
PoissonReading = Literal["exact", "start", "end"]
PoissonResidual = Literal["martingale", "pearson", "deviance"]
SplineReading = Literal["exact", "start"]
TableReading = Literal["midpoint", "start"]
CoxReading = Literal["event", "start"]
Ties = Literal["breslow", "efron"]
SurvivalMethod = Literal["breslow", "kalbfleisch-prentice"]
IntervalMethod = Literal["wald", "profile"]
Residual = Literal["martingale", "deviance", "score", "dfbeta", "schoenfeld"]
TimeTransform = Literal["km", "rank", "identity", "log"] | Callable[[Any], Any]
Distribution = Literal["normal", "gamma"]
FrailtyMethod = Literal["marginal", "penalised"]

PseudoMeasure = Literal["occupancy", "length_of_stay", "mean_count"]
LinkName = Literal["identity", "log", "logit", "cloglog"]
PoolingLink = Literal["identity", "log", "logit", "cloglog", "loglog"]

Jumps = Literal["kalbfleisch-prentice", "exponential", "product"]
Route = Literal["auto", "solve", "simulate"]
StateMeasure = Literal["occupancy", "length_of_stay"]
Contrast = Literal["difference", "ratio"]
Variance = Literal["full", "model"]

DataSet = Literal["lung", "mgus2", "bladder1", "us_mortality"]
RegisterRate = Literal["illness", "death_well", "death_ill"]
