"""The parts of Deribit's JSON-RPC messages that we read. Other fields are ignored."""

from datetime import date

import msgspec


class Notification(msgspec.Struct, gc=False):
    """The parameters of a message that Deribit sends unasked."""

    channel: str = ""
    data: msgspec.Raw = msgspec.Raw(b"null")
    type: str = ""


class RpcError(msgspec.Struct):
    """The error in a reply."""

    code: int = 0
    message: str = ""


class RpcMessage(msgspec.Struct, gc=False):
    """A reply or a notification."""

    params: Notification | None = None
    id: int | str | None = None
    result: msgspec.Raw = msgspec.Raw(b"null")
    error: RpcError | None = None


class BestPrices(msgspec.Struct, gc=False):
    """A notification on the channel `quote.INSTRUMENT`."""

    timestamp: int
    best_bid_price: float | None = None
    best_ask_price: float | None = None


class IndexPrice(msgspec.Struct):
    """A notification on the channel `deribit_price_index.INDEX`."""

    timestamp: int
    price: float


class Instrument(msgspec.Struct):
    """A listed option and whether it can be traded."""

    instrument_name: str
    state: str | None = None
    is_active: bool = True


class PlatformState(msgspec.Struct):
    """A notice that an index has been locked or unlocked, or that maintenance has begun or ended."""

    price_index: str = ""
    locked: bool = False
    maintenance: bool | None = None


class Locks(msgspec.Struct):
    """The reply to `public/status`. `locked` is "true" for the whole platform, "partial" or "false"."""

    locked: str | bool = False
    locked_indices: list[str] = []


class BookSummary(msgspec.Struct):
    """One instrument's best prices in a snapshot of a whole currency."""

    instrument_name: str
    creation_timestamp: int | None = None
    bid_price: float | None = None
    ask_price: float | None = None


class DeliveryPrice(msgspec.Struct):
    """The settlement price of one day."""

    date: date
    delivery_price: float


class DeliveryPrices(msgspec.Struct):
    """The reply to `public/get_delivery_prices`."""

    data: list[DeliveryPrice]
