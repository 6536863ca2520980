"""The functions that read or rewrite payloads. Each runs as a small process, so these modules import little.

frame_loop  the process: copies frames between two interfaces
handlers    what each function does with a packet
capture     records what a tap gets
packets     finds and replaces a frame's payload
counters    counters that another process can read
"""
