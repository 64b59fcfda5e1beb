"""Runs a plan against instruments and into the store.

- The core, in the order of reading: `engine` (points and decisions), `rack` (retries and restoring), `session` (one
  attempt) and `runs` (start and resume). They use `station`, `control`, `guarding`, `outcome` and the folder `safety`.
- Before and after: `checking`, `queueing`; `processing`, `expectations`, `reprocessing`.
- People: `asking` and `terminal` for prompts; `log`, `events`, `progress`, `console` and `notices` for news.
- Outside a run: `manual`, `doctor` and `tracing`.
"""
