import { spawn } from 'node:child_process'
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { createCertificate, openssl } from '../helpers/certificate.js'
import { reservePort } from '../helpers/ports.js'
import { findProgram } from '../helpers/programs.js'
import { kill, until } from '../helpers/redis.js'

const nginx = findProgram('nginx', 'nginx')
export const skip = nginx.skip || openssl.skip

const page = readFileSync(new URL('../../docs/production.md', import.meta.url), 'utf8')
const [, documented] = /```nginx\n([^`]+)```/.exec(page)

/** Ways to depart from the documented configuration, each as a text to find and its replacement. */
export const CHANGES = {
  stripUpgrade: ['Upgrade $http_upgrade;', 'Upgrade "";'],
  /** An upgrade passes once the test has called `passUpgrades()`. */
  stripUpgradeAtFirst: [
    'proxy_set_header Upgrade $http_upgrade;',
    'set $passed ""; if (-f $document_root/upgrades) { set $passed $http_upgrade; } proxy_set_header Upgrade $passed;'
  ],
  buffer: ['proxy_http_version 1.1;', '$& proxy_buffering on; proxy_ignore_headers X-Accel-Buffering;'],
  noTls: ['listen 443 ssl http2;', 'listen 443;'],
  ownAddress: ['proxy_http_version 1.1;', '$& proxy_bind 127.0.0.2;'],
  sticky: ['least_conn;', 'ip_hash;'],
  byUrl: ['least_conn;', 'hash $request_uri;'],
  defaultLog: ['access.log no_query;', 'access.log combined;']
}

function change (site, [found, replacement]) {
  if (!site.includes(found)) throw new Error(`the page no longer has "${found}"`)
  return site.replace(found, replacement)
}

function siteOn (ports, changes) {
  const addresses = { ':3001': `:${ports[0]}`, ':3002': `:${ports[1]}`, 'listen 443': `listen 127.0.0.1:${ports[2]}` }
  const site = changes.reduce(change, documented)
    .replace(new RegExp(Object.keys(addresses).join('|'), 'g'), (found) => addresses[found])
  const named = site.match(/(?<=^\s*(?:listen|server) )[^\s;{]+/gm)
  if (named.join() !== ports.map((port) => `127.0.0.1:${port}`).join()) {
    throw new Error('the page names an address that this test does not own')
  }
  return site
}

/** Runs the documented configuration on a free loopback port, before one or two nodes. `t` needs only `teardown`. */
export async function startNginx (t, nodes, changes = []) {
  const folder = mkdtempSync(join(tmpdir(), 'ws-auth-nginx-'))
  const { cert } = createCertificate(folder)
  const port = await reservePort()
  writeFileSync(join(folder, 'nginx.conf'), `
    daemon off; master_process off; pid nginx.pid; error_log stderr notice;
    events { worker_connections 1000; }
    http {
      access_log off; root .;
      ${['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((kind) => `${kind}_temp_path ${kind};`).join(' ')}
      ${siteOn([nodes[0].port, nodes.at(-1).port, port], changes)}
    }`)

  const child = spawn(nginx.path, ['-p', folder, '-c', 'nginx.conf', '-e', 'stderr'], {
    stdio: ['ignore', 'ignore', 'pipe']
  })
  const killAtExit = () => child.kill('SIGKILL')
  process.on('exit', killAtExit)
  t.teardown(async () => {
    process.off('exit', killAtExit)
    await kill(child)
    rmSync(folder, { recursive: true })
  })
  let log = ''
  child.stderr.on('data', (chunk) => { log += chunk })
  // It logs its event method once its sockets are listening.
  await until(() => log.includes('event method') || child.exitCode !== null)
  if (child.exitCode !== null) throw new Error(`nginx ended:\n${log}`)

  const logs = () => ['access.log', 'error.log'].map((name) => readFileSync(join(folder, name), 'utf8')).join('')
  return { port, cert, logs, passUpgrades: () => writeFileSync(join(folder, 'upgrades'), '') }
}
