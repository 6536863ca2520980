"""The names of ``ryu_app``, for type checkers. That package loads them on first use."""

from ryu_app.admission.engine import Engine
from ryu_app.admission.optimum.path_lp import Optimum, fractional_optimum
from ryu_app.admission.policies.policy import AccStdby, Greedy, Policy
from ryu_app.admission.search.oracle import Oracle
from ryu_app.admission.state.entry import Change, Entry, Reason
from ryu_app.admission.state.retry_order import densest_first, oldest_first
from ryu_app.admission.updating import Update
from ryu_app.discovery.from_mininet import topology_from_mininet
from ryu_app.model.errors import InputError, LimitError
from ryu_app.model.network import Network
from ryu_app.model.realization import Realization
from ryu_app.model.request import Request, load_request, parse_request
from ryu_app.model.topology import load_network, parse_network
from ryu_app.simulation.comparison import Comparison, compare_policies
from ryu_app.simulation.generation import generate_trace
from ryu_app.simulation.importer import import_topology

__version__: str
__all__ = [
    "AccStdby",
    "Change",
    "Comparison",
    "Engine",
    "Entry",
    "Greedy",
    "InputError",
    "LimitError",
    "Network",
    "Optimum",
    "Oracle",
    "Policy",
    "Realization",
    "Reason",
    "Request",
    "Update",
    "compare_policies",
    "densest_first",
    "fractional_optimum",
    "generate_trace",
    "import_topology",
    "load_network",
    "load_request",
    "oldest_first",
    "parse_network",
    "parse_request",
    "topology_from_mininet",
]
