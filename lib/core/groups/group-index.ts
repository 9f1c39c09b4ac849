export type GroupKey = string | symbol

/** A key with the values of which a member needs one. */
type Clause = readonly [key: GroupKey, values: readonly string[]]

export interface Member {
  valuesOf (key: GroupKey): Iterable<string>
}

export function hasAnyValue (member: Member, key: GroupKey, wanted: ReadonlySet<string>): boolean {
  for (const value of member.valuesOf(key)) if (wanted.has(value)) return true
  return false
}

/** Most groups (a user, a token id) have one member, and a Set for each would double the index. */
type Group<T> = T | Set<T>

/** With more groups than this in a clause, it is quicker to ask the member than each group. */
const FEW_GROUPS = 8

const sizeOf = <T>(group: Group<T>): number => group instanceof Set ? group.size : 1

/** Which members have which value under which key. */
export class GroupIndex<T extends Member> {
  readonly #byKey = new Map<GroupKey, Map<string, Group<T>>>()

  add (key: GroupKey, value: string, member: T): void {
    let groups = this.#byKey.get(key)
    if (groups === undefined) this.#byKey.set(key, groups = new Map())
    const group = groups.get(value)
    if (group === undefined) groups.set(value, member)
    else if (group instanceof Set) group.add(member)
    else if (group !== member) groups.set(value, new Set([group, member]))
  }

  delete (key: GroupKey, value: string, member: T): void {
    const groups = this.#byKey.get(key)
    const group = groups?.get(value)
    if (group === member || (group instanceof Set && group.delete(member) && group.size === 0)) groups!.delete(value)
  }

  /** How many values are in use under a key. */
  groupCount (key: GroupKey): number {
    return this.#byKey.get(key)?.size ?? 0
  }

  memberCount (key: GroupKey, value: string): number {
    const group = this.#byKey.get(key)?.get(value)
    return group === undefined ? 0 : sizeOf(group)
  }

  /** For a key under which each member has a value of its own. */
  everyMember (uniqueKey: GroupKey): T[] {
    return [...this.#byKey.get(uniqueKey)?.values() ?? []] as T[]
  }

  /** The members that meet every clause, each once. No clause matches nobody. The cost follows the smallest. */
  find (clauses: readonly Clause[]): T[] {
    let smallest: Clause | undefined
    let start: Array<Group<T>> = []
    let least = Infinity
    for (const clause of clauses) {
      const groups = this.#groupsOf(clause)
      let size = 0
      for (const group of groups) size += sizeOf(group)
      if (size < least) [smallest, start, least] = [clause, groups, size]
    }
    const members = union(start)
    if (clauses.length === 1 || members.length === 0) return members
    return members.filter(this.matcher(clauses.filter((clause) => clause !== smallest)))
  }

  /** A test for what `find` would give. */
  matcher (clauses: readonly Clause[]): (member: T) => boolean {
    const tests = clauses.map((clause) => this.#clauseTest(clause))
    return tests.length === 1 ? tests[0]! : (member) => tests.length > 0 && tests.every((test) => test(member))
  }

  #groupsOf ([key, values]: Clause): Array<Group<T>> {
    const groups = this.#byKey.get(key)
    const found = []
    for (const value of values) {
      const group = groups?.get(value)
      if (group !== undefined) found.push(group)
    }
    return found
  }

  #clauseTest (clause: Clause): (member: T) => boolean {
    const groups = this.#groupsOf(clause)
    if (groups.length <= FEW_GROUPS) {
      return (member) => {
        for (const group of groups) if (group === member || (group instanceof Set && group.has(member))) return true
        return false
      }
    }
    const wanted = new Set(clause[1])
    return (member) => hasAnyValue(member, clause[0], wanted)
  }
}

function union<T> (groups: ReadonlyArray<Group<T>>): T[] {
  const [first] = groups
  if (groups.length === 1) return first instanceof Set ? [...first] : [first as T]
  const members = new Set<T>()
  for (const group of groups) {
    if (group instanceof Set) for (const member of group) members.add(member)
    else members.add(group)
  }
  return [...members]
}
