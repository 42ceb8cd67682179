"""The home: its layout, atomic writes, contracts, warehouse and model registry."""
