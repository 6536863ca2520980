"""What one client may take of the server. docs/api.md lists these with all other limits."""

MAX_BODY_BYTES = 4 * 2**20
LONG_BODY_BYTES = 2**16  # a longer body is read only if the application asks for it
MAX_HEAD_BYTES = 32 * 2**10  # the request line and the headers
MAX_CONNECTIONS = 512  # half the usual limit of open files; the switches need the rest

# In seconds.
IDLE_TIMEOUT = 60.0  # from one answer to the first byte of the next request
REQUEST_TIMEOUT = 20.0  # from a request's first byte to its last
SEND_TIMEOUT = 20.0  # to take one answer, or one part of a stream
