"""A user's function: traced once, then evaluated and integrated in compiled code.

`tracing` turns the function into CasADi's expressions, `graph` lists their operations, and `program` runs those in
a kernel. `lookups` adds the operations of a table.
`integration` solves ODEs and DAEs with such programs, and `exponential` steps a Carleman lift.
"""
