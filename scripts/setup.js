// Makes a fresh clone runnable: installs the locked dependencies if they are missing, and builds.
import { spawnSync } from 'node:child_process'
import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { manifest, root } from './project.js'

if (Object.keys(manifest.devDependencies).some((name) => !existsSync(join(root, 'node_modules', name)))) {
  console.error('Installing dependencies…')
  const command = 'npm ci --include=dev --ignore-scripts --no-audit --no-fund --loglevel=error'
  const stdio = ['ignore', process.stderr, process.stderr]
  const { status } = spawnSync(command, { cwd: root, shell: true, stdio })
  if (status !== 0) process.exit(1)
}

await import('./build.js')
