"""The steps from a meter file to readings. Private: use `dsse_lib.read_readings`."""
