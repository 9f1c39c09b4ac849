import { execFileSync } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { findProgram } from './programs.js'

export const openssl = findProgram('openssl', 'openssl')

/** Writes key.pem and cert.pem for 127.0.0.1 into `folder`, and gives their contents. */
export function createCertificate (folder) {
  const request = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -subj /CN=test -addext ' +
    'subjectAltName=IP:127.0.0.1'
  execFileSync(
    openssl.path,
    [...request.split(' '), '-keyout', 'key.pem', '-out', 'cert.pem'],
    { cwd: folder, stdio: 'pipe' }
  )
  return { key: readFileSync(join(folder, 'key.pem')), cert: readFileSync(join(folder, 'cert.pem')) }
}
