"""The layouts of quote tables, as data. Names are compared in lower case, by their letters and digits alone."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import time, timedelta

OWN_TIMES = "bidtime bidtimestamp biddatetime biddate asktime asktimestamp askdatetime askdate"
"""The headings of the time at which a quote last changed."""
LAST_TRADE = (
    "(?:last|latest)(?:traded?|sale)(?:date|time|datetime|(?:sip)?timestamp|at|on|ts|t)?(?:utc|gmt|[ec][sd]?t)?"
    "|trade(?:time|timestamp|datetime|timeinlong)|(?:date|time|timestamp)(?:of)?lasttrade"
)
"""The pattern of the headings for the time of a contract's last trade."""

# Our name for each column, and the names that it goes by, the most telling first.
ORDINARY_NAMES: Mapping[str, str] = {
    "time": "quotedatetime quotetimestamp ts timestamp datetime quotereadtime quotetime asof asoftime snapshottime "
    "tsrecv tsevent siptimestamp "
    "timestampet datetimeet timeet timestamputc datetimeutc tsutc timeutc quoteunixtime time " + OWN_TIMES,
    "date": "quotedate date tradedate datadate asofdate snapshotdate tradingdate pricedate valuationdate tdate "
    "biddate askdate",
    "downloaded": "downloaded downloadedat downloadtime downloaddate fetchedat fetchtime retrievedat scrapedat",
    "last_trade": "lastdate lasttime ltt",  # Its other names follow the pattern LAST_TRADE.
    "symbol": "optionsymbol contractsymbol osisymbol occsymbol osi occ optionroot optionticker contractid contractname "
    "contract symbol ticker option localsymbol instrument instrumentname instid",
    "root": "root optionroot rootsymbol tradingclass",
    "index": "symbol underlyingsymbol underlyingticker ticker underlying actsymbol index underlyingasset "
    "undsymbol undl uly basecurrency basecoin coin asset stocksymbol stock",
    "expiry": "expiry expiration expirationdate expirydate expiredate expirdate expdate exdate optionexpiration "
    "exp expires maturity maturitydate",
    "expiry_time": "expirytime expirationtime expirytimestamp expirationtimestamp expirydatetime expirationdatetime "
    "expiryts expiresat settlementtime deliverytime",
    "strike": "strike strikeprice strikes exerciseprice k",
    "right": "right optiontype callput putcall cpflag cp pc callorput putorcall optionright contracttype opttype type "
    "kind side flag",
    "is_call": "iscall",
    "bid": "bid",
    "ask": "ask offer",
    "mid": "mid midpoint mark",
    "call_bid": "callbid cbid callsbid bidcall bidc cebid",
    "call_ask": "callask cask callsask askcall askc calloffer ceask",
    "put_bid": "putbid pbid putsbid bidput bidp pebid",
    "put_ask": "putask pask putsask askput askp putoffer peask",
    "call_symbol": "calls callsymbol",
    "put_symbol": "puts putsymbol",
    "call_strike": "callstrike",
    "put_strike": "putstrike",
    "underlying": "activeunderlyingprice underlyingprice underlyinglast underlying underlyingclose underlyinglevel "
    "underlyingmid spot spotprice indexlevel indexprice stockprice stockpriceclose undprice stkpx level",
    "underlying_bid": "underlyingbid",
    "underlying_ask": "underlyingask",
    "am_settled": "amsettlement amsettled",
}

JSON_BOOK_LEVELS = "levels"
"""Databento's list of prices, of which the first are the best."""
JSON_EXCERPTS = frozenset({"filtered"})
"""NSE repeats its nearest expiry under this key."""


@dataclass(frozen=True)
class Layout:
    """How one vendor writes its tables. A table gets the first layout whose whole `signature` is in its header."""

    name: str
    signature: str
    names: Mapping[str, str] = field(default_factory=dict)
    """Tried before the ordinary names."""
    unused: tuple[str, ...] = ()
    """Columns of ours whose ordinary names mean something else here."""
    clock: time | None = None
    """When the quotes of a row with only a date were taken, if not at the close."""
    clock_in_milliseconds: bool = False
    strikes_in_thousandths: bool = False
    titled: bool = False
    """The rows above the header give the index level and the time of the download."""
    whole_chains: bool = False
    """Each snapshot lists all of a maturity's contracts, so that one left out is no longer quoted."""
    one_moment: bool = False
    """A chain gives each quote the time of its last change, but all still stand at the latest of these."""
    ticks: bool = False
    """Every row is an update, however many a contract has at one time."""
    venue: str | None = None
    """Where all of its options trade."""
    coin_venue: str | None = None
    """The crypto exchange of its options, where its symbols have the form of another exchange's."""
    zone: str | None = None
    """The zone of its times, if not the venue's."""
    lag: timedelta = timedelta(0)
    """How much older the quotes are than their time says."""
    day_first: bool = False
    expiry_in_name: bool = False
    advice: str = ""
    """What to do if the contracts cannot be told."""


LAYOUTS = (
    Layout(
        "Cboe DataShop end of day, at 15:45",
        "bid1545 ask1545",
        {
            "bid": "bid1545",
            "ask": "ask1545",
            "underlying": "activeunderlyingprice1545",
            "underlying_bid": "underlyingbid1545",
            "underlying_ask": "underlyingask1545",
        },
        clock=time(15, 45),
    ),
    Layout(
        "Cboe DataShop end of day",
        "bideod askeod",
        {"bid": "bideod", "ask": "askeod", "underlying_bid": "underlyingbideod", "underlying_ask": "underlyingaskeod"},
    ),
    Layout("Cboe DataShop intervals", "underlyingsymbol quotedatetime root"),
    Layout("Cboe website", "calls puts bid ask", titled=True, whole_chains=True),
    Layout("OptionMetrics", "exdate cpflag strikeprice", unused=("root",), strikes_in_thousandths=True),
    Layout("OptionsDX", "quotereadtime cbid pbid", whole_chains=True),
    Layout("ThetaData end of day", "symbol right created", {"root": "symbol", "downloaded": "created"}),
    Layout("ThetaData quotes", "symbol right timestamp bidcondition", {"root": "symbol"}),
    Layout(
        "ThetaData version 2",
        "msofday right",
        {"time": "msofday"},
        clock_in_milliseconds=True,
        strikes_in_thousandths=True,
    ),
    Layout("yfinance", "contractsymbol lasttradedate", whole_chains=True),
    Layout("IVolatility", "optionsymbol optionexpiration"),
    Layout("Historical Option Data", "optionroot quotedate"),
    Layout(
        "Cboe delayed quotes",
        "option theo timestamp currentprice",
        {"downloaded": "timestamp", "underlying": "currentprice"},
        unused=("time", "date"),
        whole_chains=True,
        zone="UTC",
        lag=timedelta(minutes=15),
    ),
    Layout(
        "Schwab or TD Ameritrade", "putcall quotetimeinlong", {"time": "quotetimeinlong"}, ("date",), one_moment=True
    ),
    Layout("Tradier", "biddate askdate", {"last_trade": "tradedate"}, one_moment=True),
    Layout("Alpaca", "bp ap t", {"bid": "bp", "ask": "ap", "time": "t"}, ("date",), one_moment=True),
    Layout("Massive chain snapshot", "contracttype lastupdated midpoint", {"time": "lastupdated"}, one_moment=True),
    Layout("OKX tickers", "instid bidpx", one_moment=True),
    # Its underlyingPrice is each expiry's own forward.
    Layout("Bybit tickers", "symbol bid1price", {"underlying": "indexprice"}, coin_venue="bybit"),
    # Its exercisePrice is the index, and its times are those of the day's first and last trades.
    Layout(
        "Binance tickers",
        "symbol exerciseprice pricechangepercent",
        {"underlying": "exerciseprice"},
        unused=("strike", "date"),
    ),
    Layout("Barchart", "strike openint type time", {"last_trade": "time"}, unused=("time",)),
    Layout(
        "Deribit book summary",
        "instrumentname creationtimestamp",
        {"time": "creationtimestamp", "symbol": "instrumentname", "underlying": "estimateddeliveryprice"},
        one_moment=True,
    ),
    Layout("Deribit website", "extvalue ivbid ivask", venue="deribit", whole_chains=True),
    Layout(
        "NSE chain",
        "changeinopeninterest underlyingvalue",
        {"bid": "buyprice1", "ask": "sellprice1", "expiry": "expirydate expirydates"},
        whole_chains=True,
        venue="nse",
        day_first=True,
    ),
    Layout("NSE website", "chnginoi strike", whole_chains=True, venue="nse", expiry_in_name=True),
    Layout(
        "Databento",
        "tsrecv rtype",
        {"time": "tsrecv"},
        unused=("right",),
        ticks=True,
        advice="request it with map_symbols, or as DBN",
    ),
    Layout("Massive flat file", "ticker siptimestamp bidexchange", ticks=True),
    # Its underlying_price is each expiry's own forward.
    Layout("Tardis", "exchange symbol timestamp localtimestamp", unused=("underlying",), ticks=True),
    Layout("a plain table", ""),
)
