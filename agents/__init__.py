"""The Mesa agents, their messages, the post that carries them, and the model."""

from dermarket.agents.bidder import pick
from dermarket.agents.mechanisms import MECHANISMS, Mechanism
from dermarket.agents.model import MarketModel, ResponseModel
from dermarket.agents.prosumer import DER_CLASSES, Der, Prosumer
from dermarket.agents.runtime.protocol import Protocol
from dermarket.agents.session import TradingSession

__all__ = [
    "DER_CLASSES",
    "MECHANISMS",
    "Der",
    "MarketModel",
    "Mechanism",
    "Prosumer",
    "Protocol",
    "ResponseModel",
    "TradingSession",
    "pick",
]
