"""SIR in 1,600 herds with four years of exits, births and trades, from outside data."""

HERDS = """
dimensions:
  herd: {file: FOLDER/herds.csv}
  exits: {rows: {file: FOLDER/events.csv, where: {event: exit}}}
  births: {rows: {file: FOLDER/events.csv, where: {event: birth}}}
  trades: {rows: {file: FOLDER/events.csv, where: {event: trade}}}
groups: {cattle: [S, I, R]}
parameters:
  beta: 0.16
  gamma: 0.01
  head[herd]: {file: FOLDER/herds.csv, column: cattle}
compartments:
  S[h in herd]: head[h] - I[h]
  I[h in herd]: if(h <= 10, 5, 0)
  R[herd]: 0
reactions:
  infection[h in herd]: S[h] -> I[h] @ beta * S[h] * I[h] / N[h]
  recovery[h in herd]: I[h] -> R[h] @ gamma * I[h]
events:
  exit[k in exits]: {at: k.day, move: "cattle[k.herd] ->", count: k.n}
  birth[k in births]: {at: k.day, move: "-> S[k.herd]", count: k.n}
  sale[k in trades]: {at: k.day, move: "cattle[k.herd] -> cattle[k.dest]", count: k.n}
infected: [I]
until: 1457
"""


def herds_text(folder):
    return HERDS.replace("FOLDER", folder.as_posix())
