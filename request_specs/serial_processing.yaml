# The paper's serial processing, with a bandwidth that changes on the way.
id: backup
benefit: 90
match: {protocol: tcp, dst_port: 873}
graph:
  vertices:
    s: {at: [h1]}
    zip: {function: compress, demand: 5}
    unzip: {function: decompress, demand: 5}
    t: {at: [h2]}
  edges:
    - {from: s, to: zip, demand: 10}
    - {from: zip, to: unzip, demand: 4}
    - {from: unzip, to: t, demand: 10}
