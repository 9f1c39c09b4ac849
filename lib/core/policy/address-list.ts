import { BlockList, isIP } from 'node:net'

const RANGE = /^([^/%]+)(?:\/(\d{1,3}))?$/

const familyOf = (address: string): 'ipv4' | 'ipv6' => isIP(address) === 4 ? 'ipv4' : 'ipv6'

/** Gives a test for addresses, or `undefined` if an entry is no address or CIDR range. */
export function compileAddressList (entries: readonly string[]): ((address: string | undefined) => boolean) | undefined {
  const list = new BlockList()
  for (const entry of entries) {
    const [, address = '', prefix] = RANGE.exec(entry) ?? []
    const width = isIP(address) === 4 ? 32 : 128
    const bits = prefix === undefined ? width : Number(prefix)
    if (isIP(address) === 0 || bits > width) return undefined
    list.addSubnet(address, bits, familyOf(address))
  }
  return (address) => address !== undefined && isIP(address) !== 0 && list.check(address, familyOf(address))
}
