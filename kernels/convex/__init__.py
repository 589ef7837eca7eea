"""The passes of `decompose` over a shard: in any array library, compiled for the CPU, and in CUDA."""
