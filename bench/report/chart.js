const PANELS = [
  ['bursts of 20 to 10,000', 'Bursts of 20 to 10,000 sockets', 'CPU per delivery; less is better'],
  ['single messages to 10,000', 'Single messages to 10,000 sockets', 'CPU per delivery; less is better'],
  ['bursts of 20 to 1,000 over TLS', 'Bursts of 20 to 1,000 sockets over TLS', 'CPU per delivery; less is better'],
  ['chat deliveries', 'Chat, 1,000 clients in 100 rooms', 'deliveries per second; more is better'],
  ['handshake', 'Handshake with an RS256 token', 'CPU per connection; less is better'],
  ['heap per connection at 10,000', 'Idle connection', 'heap; less is better']
]

const MARGIN = 24
const PANEL = { width: 430, height: 208 }
const BAR = { left: 124, top: 46, longest: 200, pitch: 24, height: 16 }

const STYLE = `
  text { font: 13px system-ui, sans-serif; fill: #1f2328 }
  .title { font-size: 15px; font-weight: 600 }
  .note { font-size: 12px; fill: #59636e }
  .subject { font-weight: 600 }
  rect { fill: #b6bfc9 }
  rect.subject { fill: #2f81f7 }
  rect.page { fill: #fff }
  path { stroke: #1f2328 }`

function drawBar ({ contender, label, value, low, high }, nth, scale) {
  const x = (amount) => Math.round(BAR.left + amount * scale)
  const top = BAR.top + nth * BAR.pitch
  const kind = nth === 0 ? ' class="subject"' : ''
  return `<text${kind} x="0" y="${top + 13}">${contender}</text>` +
    `<rect${kind} x="${BAR.left}" y="${top}" width="${Math.max(1, x(value) - BAR.left)}" height="${BAR.height}"/>` +
    `<path d="M${x(low)} ${top + BAR.height / 2}H${x(high)}"/>` +
    `<text${kind} x="${x(high) + 6}" y="${top + 13}">${label}</text>`
}

/** Draws the headline figures out of what `readTables` gives. */
export function chartOf (works) {
  const panels = PANELS.filter(([work]) => works[work]).map(([work, title, note], nth) => {
    const scale = BAR.longest / Math.max(...works[work].map(({ high }) => high))
    return [
      `<g transform="translate(${MARGIN + nth % 2 * PANEL.width} ${MARGIN + Math.floor(nth / 2) * PANEL.height})">`,
      `<text class="title" y="14">${title}</text><text class="note" y="32">${note}</text>`,
      ...works[work].map((bar, position) => drawBar(bar, position, scale)),
      '</g>'
    ].join('\n')
  })
  const width = 2 * PANEL.width + MARGIN
  const height = Math.ceil(panels.length / 2) * PANEL.height + 2 * MARGIN
  const note = 'Bars are medians. Lines run from the lowest round to the highest.'
  return `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${height}" viewBox="0 0 ${width} ${height}" role="img">
<title>fastify-ws-auth beside its peers</title>
<style>${STYLE}
</style>
<rect class="page" width="${width}" height="${height}" rx="8"/>
${panels.join('\n')}
<text class="note" x="${MARGIN}" y="${height - 16}">${note}</text>
</svg>
`
}
