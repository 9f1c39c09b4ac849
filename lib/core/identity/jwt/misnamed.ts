/** The name, and each name that has one letter less. Two names that share one of these are a slip of the hand apart. */
function spellings (name: string): string[] {
  const letters = name.toLowerCase().replace(/[^a-z]/g, '')
  // Short names are all close to each other.
  if (letters.length < 5) return [letters]
  return [letters, ...Array.from(letters, (_, at) => letters.slice(0, at) + letters.slice(at + 1))]
}

/** The one of `names` that `given` is, but for letter case, separators and one slip. */
export function nameMeantBy (given: string, names: readonly string[]): string | undefined {
  const own = spellings(given)
  return names.find((name) => spellings(name)[0] === own[0]) ?? names.find((name) => spellings(name).some((spelling) => own.includes(spelling)))
}
