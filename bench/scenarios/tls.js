import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { createCertificate, openssl } from '../../test/helpers/certificate.js'
import { BUN, plainOnes, withCorked } from '../harness/contenders.js'
import { cpuPerDelivery } from '../harness/measure.js'
import { atMost, figure } from '../report/rows.js'

export const { skip } = openssl

export default async function tls (stage) {
  const folder = mkdtempSync(join(tmpdir(), 'ws-auth-bench-'))
  stage.teardown(() => rmSync(folder, { recursive: true }))
  const { key, cert } = createCertificate(folder)
  const { some: sockets } = stage.size
  const contenders = withCorked(plainOnes()).map((contender) => ({ ...contender, ca: String(cert) }))
  const sides = await stage.sides(contenders, { sockets, tls: { key: String(key), cert: String(cert) } })

  const rows = []
  for (const [name, count, targets] of [['bursts of 20', 20, { [BUN]: atMost(1.8) }], ['single messages', 1]]) {
    const work = `${name} to ${figure(sockets)} over TLS`
    const samples = await stage.compare(work, sides, cpuPerDelivery(stage, { count }))
    rows.push({ work, unit: 'µs', samples, targets })
  }
  return rows
}
