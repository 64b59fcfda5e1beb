"""Runs a plan against instruments and into the store.

- The core, in the order of reading: `engine` (points and decisions), `keeper` (the way back from whatever breaks in),
  `rack` (the instruments), `session` (one attempt) and `runs` (start and resume). They use `station`, `control`,
  `retrying`, `replanning`, `outcome` and the folder `safety`.
- Keeping watch: `auditing` at points, `lookout` between them, `sentry` while a link blocks, and `guarding`.
- Before and after: `checking`, `queueing`; `processing`, `expectations`, `reprocessing`.
- People: `asking` and `terminal` for prompts; `log`, `events`, `progress`, `console` and `notices` for news.
- Outside a run: `manual`, `doctor` and `tracing`.
"""
