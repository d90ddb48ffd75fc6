"""How far a file's own bond table can be believed, and the charge that follows from it."""

from __future__ import annotations

import numpy as np
from rdkit import Chem

from optbench.chem import bond_orders, ions
from optbench.chem.bond_orders import NoBondOrders, Structure
from optbench.chem.shape import Shape
from optbench.datasets.entry import Entry, Reading
from optbench.datasets.state import NEUTRAL, Claim, agreed, or_flag
from optbench.errors import RecordError

TABLE = "its bond table"
_OPEN_AROMATIC = Chem.MolFromSmarts("*:;!@*")
_NO_ORDER = Chem.MolFromSmarts("*!-;!=;!#;!:[#1,#5,#6,#7,#8,#9,#15,#16]")


class BondTable:
    """A record's table: a `structure` if it is sound, else a `fault`; neither if it has none."""

    def __init__(self, entry: Entry, shape: Shape, reading: Reading, spin: Claim | None) -> None:
        self._entry, self._shape, self._reading, self._spin = entry, shape, reading, spin
        self._open_shell = spin is not None and spin.value > 1
        self.structure: Structure | None = None
        self.fault: str | None = None
        self._doubted: Structure | None = None  # valid, and taken if nothing better is found
        self._short: Structure | None = None  # valid, but for hydrogens
        if entry.mol is not None:
            try:
                self.structure = self._sound(entry.mol)
            except NoBondOrders as error:
                self.fault = str(error)

    def _sound(self, mol: Chem.Mol) -> Structure:
        mol = Chem.Mol(mol)
        Chem.FastFindRings(mol)
        if mol.HasSubstructMatch(_OPEN_AROMATIC):
            raise NoBondOrders("it has an aromatic bond (bond type 4) outside a ring")
        if mol.HasSubstructMatch(_NO_ORDER) and any(
            bond.HasQuery() or bond.GetBondType() == Chem.BondType.UNSPECIFIED
            for bond in mol.GetBonds()
        ):
            raise NoBondOrders("it has a bond of no one order")
        structure = Structure(bond_orders.sanitized(mol))
        if missing := _missing(structure):
            self._short = structure
            raise NoBondOrders(f"its bonds and charges leave {missing} of its valences open")
        if self._entry.charges_unmarked and ions.oddness(structure) is None:
            self._doubted = structure
            raise NoBondOrders("its bonds imply unusual charges")
        # Open Babel makes a radical of each valence that it could not fill, and of each anion.
        converted = self._entry.from_open_babel and (structure.numbers > 1).sum() > 2
        if converted and structure.unpaired and not (self._open_shell or self._entry.singlets):
            self._doubted = structure
            raise NoBondOrders("Open Babel wrote radicals for the bonds or charges that it missed")
        return structure

    def settle(self, stated: Claim | None, has_smiles: bool) -> Claim:
        """Return the charge, given what the fields and the SMILES say. The table may give way."""
        entry, table = self._entry, self.structure
        if table and table.charge and not entry.charges_unmarked:
            stated = agreed("charges", [stated, Claim(TABLE, table.charge)])
        hint = self._hint()
        if not stated and hint and hint.value and self._bears_out(hint.value):
            stated = hint
        elif not stated and hint and not hint.value and table and table.charge:
            stated = hint if self._is_plainly_neutral() else None
        charge = or_flag(stated, "charge", entry, self._reading)
        if table and charge and charge.value != table.charge:
            charge = self._against_table(charge, table)
        if charge and charge.who == "--charge":
            self._reading.used.add("charge")
        if not (table or has_smiles):
            charge = self._without_table(charge, hint)
        elif table and not charge:
            charge = Claim(TABLE, table.charge)
            if table.charge:
                self._say_inferred(table.charge)
        charge = charge or NEUTRAL
        if hint and hint.value != charge.value:
            headline = "Charges on atoms that do not add up to the molecule's were passed over"
            self._reading.count("hint", headline, entry, f"{hint}, and {charge}")
        return charge

    def _hint(self) -> Claim | None:
        """Return a charge that is believed only if the molecule's shape bears it out."""
        if self._entry.charge_hint:
            return Claim(*self._entry.charge_hint)
        if self.fault and not self._entry.charges_unmarked:
            net = Chem.GetFormalCharge(self._entry.mol)
            return Claim(TABLE, net) if net else None
        return None

    def _bears_out(self, charge: int) -> bool:
        if self._open_shell or (self.structure and self.structure.charge == charge):
            return True
        return ions.closed_shell(self._shape, charge) is not None

    def _is_plainly_neutral(self) -> bool:
        neutral = ions.closed_shell(self._shape, 0)
        return neutral is not None and ions.oddness(neutral) == 0

    def _against_table(self, charge: Claim, table: Structure) -> Claim:
        """Weigh a charge against a complete table that marks no net charge."""
        other = None if table.unpaired else ions.closed_shell(self._shape, charge.value)
        if self._spin or (other and ions.oddness(other) is not None):
            self.structure = None
            self.fault = f"it is that of a molecule of charge {table.charge}, and {charge}"
            return charge
        kind = "a radical" if table.unpaired else "a closed shell"
        told = f"{charge}, and {TABLE} is complete as {kind} of charge {table.charge}"
        if charge.who != "--charge":
            raise RecordError(f"its charges disagree: {told}; for an ion, state `multiplicity` too")
        headline = f"--charge {charge.value} conflicts with the bond table, and was not used"
        self._reading.count("charge against table", headline, self._entry, told)
        return Claim(TABLE, table.charge)

    def _without_table(self, charge: Claim | None, hint: Claim | None) -> Claim | None:
        entry, shape = self._entry, self._shape
        if self._short and not self._is_explained(self._short, charge):
            raise self._no_hydrogens(self._short)
        if shape.overlap():
            return charge or hint
        if not self._doubted or entry.charges_unmarked:
            shape.check_hydrogens(spare=1 if self._spin else 0)
        if self._open_shell or not (self.fault or entry.charges_unmarked):
            return charge or hint
        if charge is None and (evident := ions.evident_charge(shape)) is not None:
            if evident:
                self._say_inferred(evident)
            return Claim("its shape", evident)
        if (charge or self._doubted) and ions.closed_shell(shape, (charge or NEUTRAL).value):
            return charge
        if self._short:
            raise self._no_hydrogens(self._short)
        if not self._spin and (entry.charges_unmarked or not self._doubted):
            shape.check_each_atom()
        if self._doubted and (charge is None or charge.value == self._doubted.charge):
            self.structure, self.fault = self._doubted, None
            if charge is None and entry.charges_unmarked and self._doubted.charge:
                self._say_inferred(self._doubted.charge)
            return charge or Claim(TABLE, self._doubted.charge)
        return charge or hint

    def _is_explained(self, short: Structure, charge: Claim | None) -> bool:
        """Whether open valences may be something other than missing hydrogens."""
        shape, missing, atoms = self._shape, _missing(short), _open_atoms(short)
        unpaired = self._spin.value - 1 if self._spin else 0
        anions = short.charge - charge.value if charge else 0
        if charge and charge.who == "--charge" and self._open_cations(short):
            anions = 0  # the flag does not undo a charge that the file marks
        return (
            missing == unpaired + anions
            or short.unpaired > 0
            or not np.array_equal(short.bonded, shape.bonded)
            or any(shape.numbers[i] == 6 and not shape.has_room(i) for i in atoms)
            or (charge is None and all(map(shape.is_acid_anion, atoms)))
        )

    def _open_cations(self, short: Structure) -> list[int]:
        """Return the atoms that the file marks as positive, and that lack a hydrogen for it."""
        atoms = [] if self._entry.charges_unmarked else _open_atoms(short)
        return [i for i in atoms if short.mol.GetAtomWithIdx(i).GetFormalCharge() > 0]

    def _no_hydrogens(self, short: Structure) -> RecordError:
        atoms, missing = _open_atoms(short), _missing(short)
        advice = "add them, with their coordinates"
        if cations := self._open_cations(short):
            return RecordError(
                f"hydrogens are missing: its bonds and charges leave room for {missing} more, and "
                f"{self._shape.label(cations[0])} is marked as a cation but lacks its hydrogen; "
                f"{advice}"
            )
        if not (short.numbers[atoms] == 6).any() and (short.numbers == 1).any():
            what = "that atom" if short.charge > 0 else "it"
            advice += f", or if {what} is an anion, give --charge {short.charge - missing}"
        return RecordError(
            f"hydrogens are missing: its bonds and charges leave room for {missing} more, at "
            f"{self._shape.label(atoms[0])} for one; {advice}"
        )

    def _say_inferred(self, charge: int) -> None:
        self._reading.count(
            "inferred",
            "The file marks no charge, so it was taken from the bonds and hydrogens (see --charge)",
            self._entry,
            f"it is {charge:+}",
        )


def _missing(structure: Structure) -> int:
    return int(structure.mol.GetNumAtoms(onlyExplicit=False) - structure.mol.GetNumAtoms())


def _open_atoms(structure: Structure) -> list[int]:
    return [atom.GetIdx() for atom in structure.mol.GetAtoms() if atom.GetTotalNumHs()]
