# The paper's U on edges: this traffic must keep off the link "north".
id: private
benefit: 40
from: h3
to: h2
bandwidth: 5 Mbit/s
chain: [encrypt, decrypt]
avoid: [north]
