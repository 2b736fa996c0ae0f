"""Economics as plain functions and frozen values. No Mesa, no files."""

from dermarket.market.accounts import Outcome, Quote, Transfer
from dermarket.market.clearing.price_rules import PRICE_RULES
from dermarket.market.clearing.search import PriceSearch
from dermarket.market.curves import ConvexCurve, Curve, QuadraticCurve
from dermarket.market.devices import DEVICES, Device, PowerRange
from dermarket.market.games.sharing import SHARING_RULES, Stakes
from dermarket.market.learning import learners as _learners  # noqa: F401 (registers them)
from dermarket.market.piecewise import Piece
from dermarket.market.settings import Settings
from dermarket.market.storage import Reservoir
from dermarket.market.strategies import STRATEGIES, Feedback, Strategy

__all__ = [
    "DEVICES",
    "PRICE_RULES",
    "SHARING_RULES",
    "STRATEGIES",
    "ConvexCurve",
    "Curve",
    "Device",
    "Feedback",
    "Outcome",
    "Piece",
    "PowerRange",
    "PriceSearch",
    "QuadraticCurve",
    "Quote",
    "Reservoir",
    "Settings",
    "Stakes",
    "Strategy",
    "Transfer",
]
