// The app's own values: as the texts by which claims and groups compare, and as views with other members.

export const NO_VALUES: readonly string[] = Object.freeze([])

/** The text by which a value compares, or `undefined` if it can name no group. */
export function toText (value: unknown): string | undefined {
  switch (typeof value) {
    case 'string': return value === '' ? undefined : value
    // Past 2^53, JSON rounds different ids to the same number.
    case 'number': return Math.abs(value) <= Number.MAX_SAFE_INTEGER ? String(value) : undefined
    case 'boolean':
    case 'bigint': return String(value)
    default: return undefined
  }
}

/** The distinct texts of a scalar, or of the scalars in an array. */
export function toTexts (value: unknown): readonly string[] {
  if (!Array.isArray(value) || value.length === 1) {
    const text = toText(Array.isArray(value) ? value[0] : value)
    return text === undefined ? NO_VALUES : [text]
  }
  const texts = new Set<string>()
  for (const item of value) {
    const text = toText(item)
    if (text !== undefined) texts.add(text)
  }
  return texts.size === 0 ? NO_VALUES : [...texts]
}

/** A view of `target` with some members replaced. `Object.create` would break methods that use private fields. */
export function withMembers<T extends object> (target: T, members: Partial<T>): T {
  return new Proxy(target, {
    get (_, name) {
      if (Object.hasOwn(members, name)) return members[name as keyof T]
      const member: unknown = Reflect.get(target, name)
      return typeof member === 'function' ? member.bind(target) : member
    }
  })
}
