// A Postgres in a temporary folder, for ../cluster.js.
import { execFileSync, spawn } from 'node:child_process'
import { chownSync, existsSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { delimiter, join } from 'node:path'

/** Debian keeps the server's programs here, and off the PATH. */
const DEBIAN = '/usr/lib/postgresql'

export function spawnPostgres ({ host, port, password }) {
  const versions = existsSync(DEBIAN) ? readdirSync(DEBIAN).sort((a, b) => b - a) : []
  const PATH = [process.env.PATH, ...versions.map((version) => join(DEBIAN, version, 'bin'))].join(delimiter)
  const folder = mkdtempSync(join(tmpdir(), 'ws-auth-demo-'))
  process.on('exit', () => rmSync(folder, { recursive: true, force: true }))
  const options = { cwd: folder, env: { PATH, LC_ALL: 'C' } }
  // Postgres refuses to run as root.
  if (process.getuid?.() === 0) {
    for (const id of ['uid', 'gid']) options[id] = Number(execFileSync('id', [`-${id[0]}`, 'nobody']))
    chownSync(folder, options.uid, options.gid)
  }
  // Only the folder's owner can reach this file.
  writeFileSync(join(folder, 'password'), password, { mode: 0o644 })
  const signIn = ['--username=postgres', '--auth=scram-sha-256', '--pwfile=password']
  execFileSync('initdb', ['-D', 'data', '--encoding=UTF8', '--no-sync', ...signIn], options)
  return spawn('postgres', ['-D', 'data', '-h', host, '-p', port, '-k', ''], options)
}
