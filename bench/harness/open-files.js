import { spawnSync } from 'node:child_process'

const SPARE = 200

/** Node raises its soft limit to the hard one as it starts, and a child of it inherits that. */
export function expectOpenFiles (sockets) {
  const limit = Number.parseInt(spawnSync('sh', ['-c', 'ulimit -n'], { encoding: 'utf8' }).stdout)
  if (limit < sockets + SPARE) {
    throw new Error(
      `A process may open ${limit} files here, and this run needs ${sockets + SPARE}. ` +
        `Run "ulimit -n ${sockets + SPARE}" first; ` +
      'if that is refused, raise "nofile" in /etc/security/limits.conf or with "docker run --ulimit". Or pass --quick.'
    )
  }
}
