"""The built-in models. ``docs/models.md`` gives their equations and sources."""

from jaxcoexist.models._annuals import BevertonHolt, Ricker
from jaxcoexist.models._continuous import LotkaVolterra, ThreeTrophic
from jaxcoexist.models._lottery import Leslie, Lottery, PresettlementLottery, VacantLottery
from jaxcoexist.models._resources import ArmstrongMcGehee, Chemostat, EssentialResources, MacArthur
from jaxcoexist.models._seed_predation import DimensionalSeedPredation, Perennial, SeedPredation
from jaxcoexist.models._structured import IntegralProjection, JuvenileAdult, SeedBankPerennial, Strains

__all__ = [
    "ArmstrongMcGehee",
    "BevertonHolt",
    "Chemostat",
    "DimensionalSeedPredation",
    "EssentialResources",
    "IntegralProjection",
    "JuvenileAdult",
    "Leslie",
    "LotkaVolterra",
    "Lottery",
    "MacArthur",
    "Perennial",
    "PresettlementLottery",
    "Ricker",
    "SeedBankPerennial",
    "SeedPredation",
    "Strains",
    "ThreeTrophic",
    "VacantLottery",
]
