/** `duration` is the least that a sample of CPU lasts, and `trial` one of a rate, both in milliseconds. */
export const FULL = {
  few: 100,
  some: 1_000,
  many: 10_000,
  messages: 20_000,
  probes: 300,
  nodes: 8,
  streamedBytes: 1e9,
  channels: 50,
  duration: 400,
  trial: 1_000
}

/** Shows that everything runs. Its figures mean nothing. */
export const QUICK = {
  few: 50,
  some: 100,
  many: 300,
  messages: 500,
  probes: 20,
  nodes: 2,
  streamedBytes: 1e7,
  channels: 2,
  duration: 20,
  trial: 150
}
