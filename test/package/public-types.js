// Prints what each subpath exports, and every declaration that those reach.
import { readFileSync } from 'node:fs'
import { join, relative } from 'node:path'
import ts from 'typescript'
import { root } from '../support/process.js'

const { exports } = JSON.parse(readFileSync(join(root, 'package.json')))
const entries = Object.entries(exports).flatMap(([name, { types }]) =>
  types ? [[name, join(root, types.import)]] : [],
)
const program = ts.createProgram(
  entries.map(([, file]) => file),
  { module: ts.ModuleKind.NodeNext, types: ['node'] },
)
const checker = program.getTypeChecker()
const printer = ts.createPrinter({ removeComments: true })

const reached = new Set()
const isOwn = (node) => relative(root, node.getSourceFile().fileName).startsWith('dist')

function reach(symbol) {
  const real =
    symbol && symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol
  for (const node of real?.declarations?.filter(isOwn) ?? []) {
    const statement = ts.isVariableDeclaration(node) ? node.parent.parent : node
    if (statement.parent && ts.isSourceFile(statement.parent)) add(statement)
  }
}

function add(statement) {
  if (reached.has(statement)) return
  reached.add(statement)
  const visit = (node) =>
    ts.isIdentifier(node) ? reach(checker.getSymbolAtLocation(node)) : ts.forEachChild(node, visit)
  visit(statement)
}

for (const [name, file] of entries) {
  const symbols = checker.getExportsOfModule(
    checker.getSymbolAtLocation(program.getSourceFile(file)),
  )
  console.log(
    `herdless${name.slice(1)}: ${symbols
      .map((symbol) => symbol.name)
      .sort()
      .join(', ')}`,
  )
  symbols.forEach(reach)
}
// What it adds to Fastify's own types.
for (const file of program.getSourceFiles().filter(isOwn))
  file.statements.filter(ts.isModuleDeclaration).forEach(add)

const texts = Array.from(reached, (node) =>
  printer.printNode(ts.EmitHint.Unspecified, node, node.getSourceFile()),
)
console.log(
  `\n${texts
    .map((text) => text.replace(/^(?:export )?(?:declare )?/, ''))
    .sort()
    .join('\n')}`,
)
