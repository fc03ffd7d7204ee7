"""The `kinds` of factor, the `options` and `descriptors` of a Choice, blocks, and the `widening` of a range."""
