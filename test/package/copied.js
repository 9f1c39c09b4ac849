import { cpSync, mkdtempSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { root } from '../../scripts/project.js'

/**
 * Gives the folder of an app that has the built package, and finds all else in this checkout.
 * The package is copied, because Jest would compile a linked one as if it were the app's own code.
 */
export function createAppWithCopy (t) {
  const scratch = mkdtempSync(join(tmpdir(), 'ws-auth-copy-'))
  t.teardown(() => rmSync(scratch, { recursive: true, force: true }))
  const app = join(scratch, 'app')
  for (const path of ['package.json', 'dist']) {
    cpSync(join(root, path), join(app, 'node_modules/fastify-ws-auth', path), { recursive: true })
  }
  symlinkSync(join(root, 'node_modules'), join(scratch, 'node_modules'))
  writeFileSync(join(app, 'package.json'), '{}')
  return app
}
