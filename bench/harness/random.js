/** Gives `random(below)`, whose whole numbers depend only on `seed`. That is a positive integer. */
export const seeded = (seed) => (below) => (seed = seed * 48271 % 2147483647) % below
