import { execFile, execFileSync, spawn } from 'node:child_process'
import {
  existsSync, mkdirSync, mkdtempSync, readdirSync, realpathSync, renameSync, rmSync, writeFileSync
} from 'node:fs'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import { createInterface } from 'node:readline'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import pg from 'pg'
import { reservePort } from './ports.js'
import { findProgram } from './programs.js'
import { kill } from './redis.js'

const DEBIAN = '/usr/lib/postgresql'
const versions = existsSync(DEBIAN) ? readdirSync(DEBIAN).sort((a, b) => b - a) : []

export const postgresServer = findProgram('initdb', 'postgresql', versions.map((name) => join(DEBIAN, name, 'bin')))

const host = '127.0.0.1'
const run = promisify(execFile)
const programOf = (name) => join(dirname(realpathSync(postgresServer.path)), name)

/** Postgres and PgBouncer refuse to run as root. */
const idOfNobody = (flag) => Number(execFileSync('id', [flag, 'nobody']))
const owner = process.getuid() === 0 ? { uid: idOfNobody('-u'), gid: idOfNobody('-g') } : {}
const asOwner = { ...owner, cwd: tmpdir(), env: { ...process.env, LC_ALL: 'C' } }

const handOver = (path) => owner.uid && run('chown', ['-R', `${owner.uid}:${owner.gid}`, path])

async function ownFolder () {
  const dir = mkdtempSync(join(tmpdir(), 'ws-auth-postgres-'))
  await handOver(dir)
  return dir
}

/** The files of a new database. They are made once, since copying them takes much less time than initdb. */
async function blankData () {
  const version = execFileSync(postgresServer.path, ['--version'], { encoding: 'utf8' }).match(/\d+/)[0]
  const cached = fileURLToPath(new URL(`../../.cache/postgres-${version}-${process.getuid()}.tar`, import.meta.url))
  if (existsSync(cached)) return cached
  const dir = await ownFolder()
  await run(postgresServer.path, ['-D', dir, '-U', 'postgres', '-A', 'trust', '-E', 'UTF8', '-N'], asOwner)
  mkdirSync(dirname(cached), { recursive: true })
  await run('tar', ['-cf', `${cached}.${process.pid}`, '-C', dir, '.'])
  renameSync(`${cached}.${process.pid}`, cached)
  rmSync(dir, { recursive: true })
  return cached
}

/** Starts a program that ends with this process, and waits until it logs `ready`. */
async function launch (program, args, ready, signal) {
  const child = spawn(program, args, { ...asOwner, stdio: ['ignore', 'ignore', 'pipe'] })
  const killAtExit = () => child.kill(signal)
  process.setMaxListeners(process.getMaxListeners() + 1).on('exit', killAtExit)
  let output = ''
  await new Promise((resolve, reject) => {
    child.stderr.on('data', (chunk) => {
      output = output.slice(-10_000) + chunk
      if (ready.test(output)) resolve()
    })
    child.on('error', reject).on('exit', () => {
      process.off('exit', killAtExit)
      reject(new Error(`${program} ended:\n${output}`))
    })
  })
  return child
}

/** `pool(options)` gives a pool that ends with the test, and keeps quiet while its server is down. */
function addressAt (t, port) {
  const config = { host, port, user: 'postgres', database: 'postgres' }
  return {
    host,
    port,
    url: `postgres://postgres@${host}:${port}/postgres`,
    pool (options) {
      const pool = new pg.Pool({ ...config, ...options }).on('error', () => {})
      t.teardown(() => pool.ending || pool.end())
      return pool
    },
    /** A session of its own, which ends with the test. */
    async session (options) {
      const client = new pg.Client({ ...config, ...options }).on('error', () => {})
      t.teardown(() => client.end())
      await client.connect()
      return client
    },
    /** Runs SQL in a new session, so it also works after a restart. Gives the rows of the last statement. */
    async sql (text, values) {
      const client = new pg.Client(config).on('error', () => {})
      await client.connect()
      return [await client.query(text, values).finally(() => client.end())].flat().at(-1).rows
    }
  }
}

/**
 * A Postgres on a free loopback port that ends with the test; `t` needs only `teardown`. Commits survive `kill()`
 * in any case, but only with `fsync` do they wait for the disk. With `replicaOf`, it is a standby of that server.
 */
export async function startPostgres (t, { fsync = false, settings, replicaOf } = {}) {
  const [dir, port] = [await ownFolder(), await reservePort()]
  const [data, saved] = [join(dir, 'data'), join(dir, 'saved')]
  const args = Object.entries({
    port, fsync, listen_addresses: host, unix_socket_directories: '', shared_buffers: '32MB', ...settings
  }).flatMap(([name, value]) => ['-c', `${name}=${value}`])
  let child

  /** Runs one of Postgres's own programs against a server. */
  const tool = (name, flags, server = { port }) =>
    run(programOf(name), ['-h', host, '-p', server.port, '-U', 'postgres', ...flags], asOwner)
  const backUp = (server, ...flags) => tool('pg_basebackup', ['-c', 'fast', '-N', '--no-manifest', ...flags], server)

  const server = {
    ...addressAt(t, port),
    dir,
    tool,
    /** With the setting `log_statement`, the first line of each one, and the time at which it was logged. */
    statements: [],
    /** Ends all its processes with no checkpoint, as a crash does. */
    kill: () => child && kill(child, 'SIGQUIT'),
    /** The next `start` has only what is stored by now. */
    save: () => backUp(server, '-D', saved, '-X', 'fetch'),
    async start ({ empty = false } = {}) {
      if (empty || existsSync(saved)) rmSync(data, { recursive: true, force: true })
      if (empty) {
        mkdirSync(data, { mode: 0o700 })
        await run('tar', ['-xf', await blankData(), '-C', data])
      } else if (existsSync(saved)) {
        renameSync(saved, data)
      }
      child = await launch(programOf('postgres'), ['-D', data, ...args], /ready to accept/, 'SIGQUIT')
      if (!settings?.log_statement) return
      createInterface(child.stderr).on('line', (line) => {
        const [, time, text] = /^(\S+ \S+) .*?LOG: +(?:statement|execute \S+): (.*)/.exec(line) ?? []
        if (text !== undefined) server.statements.push({ at: Date.parse(time), text })
      })
    }
  }

  t.teardown(async () => {
    await server.kill()
    rmSync(dir, { recursive: true, force: true })
  })
  if (replicaOf) await backUp(replicaOf, '-D', data, '-R')
  await server.start({ empty: !replicaOf })
  return server
}

/** A PgBouncer at `program`, in front of `postgres`. `mode` is its `pool_mode`. */
export async function startPgBouncer (t, program, postgres, mode) {
  const [config, users, port] = [join(postgres.dir, `${mode}.ini`), join(postgres.dir, 'users'), await reservePort()]
  writeFileSync(users, '"postgres" ""\n')
  writeFileSync(config, [
    '[databases]', `postgres = host=${host} port=${postgres.port}`,
    '[pgbouncer]', `listen_addr = ${host}`, `listen_port = ${port}`, 'unix_socket_dir =', `pool_mode = ${mode}`,
    'auth_type = trust', `auth_file = ${users}`
  ].join('\n'))
  const child = await launch(program, [config], /process up/, 'SIGKILL')
  t.teardown(() => kill(child))
  return addressAt(t, port)
}
