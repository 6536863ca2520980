"""How large input may be. docs/api.md lists these beside the controller's own limits."""

MAX_NESTING = 32
MAX_FILE_BYTES = 64 * 2**20
MAX_VALUES = 5_000_000  # keys and values in one document, counted after YAML's aliases are expanded
MAX_NAME_LENGTH = 200
MAX_DESCRIPTION_LENGTH = 1000  # characters
MAX_NAMES = 20_000  # in one list or mapping
MAX_ROUTES = 1000  # of one host
MAX_NODES = 1_000_000
MAX_CHAIN_LENGTH = 4096  # characters
MAX_PR_VERTICES = 256
MAX_PR_EDGES = 2048  # also after cycles are unrolled
MAX_PORT_RANGES = 256  # in one list of ports
MAX_COMBINATIONS = 256  # of a protocol, a source prefix and a destination prefix, in one match
MAX_PORT_BLOCKS = 1024  # source blocks times destination blocks, times that; two single ranges need at most 30 x 30
MAX_RATE = 1e9  # Mbit/s
MIN_RATE = 1e-6  # Mbit/s, for a rate that is not 0
MAX_DELAY = 3_600_000  # ms
MIN_TTL, MAX_TTL = 0.001, 1_000_000_000  # seconds
MAX_BENEFIT = 1e18
MAX_GRACE = 86_400  # seconds for which a drain or a rebalance may keep open connections
