# The paper's simple routing: a pr-graph of one edge.
id: plain
benefit: 20
from: h1
to: h2
bandwidth: 10
