"""The leaf that every layer may import. It holds only what layers that cannot import each other both need.

Start with `errors`, `units` and `clock`. Data cross layers as `samples`, `flags` and `arrays`; YAML is declared with
`schema` and checked with `located`; files pass through `paths`, `text` and `writing`.
"""
