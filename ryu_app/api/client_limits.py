"""What one client may take of the API. docs/api.md lists these with all other limits."""

MAX_LONG_BODIES = 2  # being parsed and decided at once; parsed JSON can be 25 times its size
MAX_STREAMS = 256  # of the server's connections, so that watchers cannot lock out everyone else
MAX_PAGE = 1000
DEFAULT_PAGE = 100
HEARTBEAT = 15.0  # seconds between comments on a quiet stream
MAX_WATCH = 10  # seconds for which an explanation may watch the counters
MAX_TENANT_CALLS = 64  # under way at once, for each tenant
MAX_TENANT_STREAMS = 32
MAX_TENANT_CURSORS = 1000  # the newest are kept
