"""An HTTP/1.1 and TLS server for any WSGI application, on native or green threads. It knows nothing of the API.

server.py       listens, and gives each client a thread
connection.py   one client's requests and answers
channel.py      one client's bytes, plain or in TLS
http_limits.py  what one client may take
refusal.py      an answer that the server gives by itself
"""

from ryu_app.webserver.channel import tls_context
from ryu_app.webserver.refusal import Refusal
from ryu_app.webserver.server import Server, listen, resolve

__all__ = ["Refusal", "Server", "listen", "resolve", "tls_context"]
