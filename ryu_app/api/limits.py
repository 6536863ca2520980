"""What one client may take of the server. docs/api.md lists these with all other limits."""

MAX_BODY_BYTES = 4 * 2**20
LONG_BODY_BYTES = 2**16  # a longer body is read only once access is granted, and parsed away from green threads
MAX_LONG_BODIES = 2  # being parsed and decided at once; parsed JSON can be 25 times its size
MAX_HEAD_BYTES = 32 * 2**10  # the request line and the headers
MAX_CONNECTIONS = 512  # half the usual limit of open files; the switches need the rest
MAX_STREAMS = 256  # of those connections, so that watchers cannot lock out everyone else
MAX_PAGE = 1000
DEFAULT_PAGE = 100

# In seconds.
IDLE_TIMEOUT = 60.0  # from one answer to the first byte of the next request
REQUEST_TIMEOUT = 20.0  # from a request's first byte to its last
SEND_TIMEOUT = 20.0  # to take one answer, or one part of a stream
HEARTBEAT = 15.0
