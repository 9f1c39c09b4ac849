// Module hooks that give the tests stand-ins for some of their imports. over-http-preload.js has the stand-ins.
const TESTS = new URL('..', import.meta.url).href
const OWN = new URL('.', import.meta.url).href

/** These bring a WebSocket only to choose the included client's node, so theirs can fail and be fallen back from. */
const CHOOSE_A_NODE = ['node/drain.test.js', 'principal/model/actors.js']

/** The export that is replaced, as source text. */
function replacementFor (specifier, importer) {
  if (specifier === 'fastify-ws-auth') return 'default standIns.plugin'
  if (specifier === 'fastify-ws-auth/client') return 'const { connect } = standIns'
  if (specifier === 'ws') return `default standIns.${CHOOSE_A_NODE.includes(importer) ? 'Blocked' : 'Carried'}WebSocket`
  if (specifier === '../helpers/app.js' && importer.startsWith('hub/')) {
    return 'const startApp = standIns.forHubs(real.startApp)'
  }
}

let preload

export function initialize (url) {
  preload = url
}

export async function resolve (specifier, context, next) {
  const { parentURL = '' } = context
  const resolved = await next(specifier, context)
  const isTest = parentURL.startsWith(TESTS) && !parentURL.startsWith(OWN)
  const replacement = isTest && replacementFor(specifier, parentURL.slice(TESTS.length))
  if (!replacement) return resolved
  const source = `
    import * as standIns from "${preload}"
    import * as real from "${resolved.url}"
    export * from "${resolved.url}"
    export ${replacement}`
  return { url: `data:text/javascript,${encodeURIComponent(source)}` }
}
