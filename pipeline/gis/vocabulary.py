"""What utilities call their layers, attributes and values, in English and Spanish. The likeliest name comes first."""

import re
from collections.abc import Mapping

from pipeline.readers.words import plain

# A word of a layer's name, in the order in which they are tried: "pipe_valves" holds valves.
LAYER_WORDS = {
    "loggers": "loggers? dataloggers? registrador(es)?",
    "hydrants": "hydrants? hidrantes?",
    "valves": "valves? valvulas? prvs? vrps? reductoras?",
    "pumps": "pumps? bombas? bombeos?",
    "tanks": "tanks? depositos? tanques?",
    "sources": "sources? reservoirs? inlets? fuentes? captacion(es)? embalses? entradas? pozos?",
    "customers": "customers? meters? connections? clientes? abonados? contadores acometidas? medidores",
    "elevations": "elevations? heights? spot levels junctions? nodes? cotas? elevacion(es)? altimetria nudos? nodos?",
    "pipes": "pipes? pipelines? mains? tuberias? tubos? tramos? conducciones red",
}
# With one of each of these in its name, a layer holds the network's own meters and not the customers'.
_METER_WORDS = {"meter": "meters? contadores medidores"}
_BULK_WORDS = {"bulk": "flow bulk master district dma zone zonal boundary inlet caudal sector(es|iales)? macro"}
_ID = "id,asset id,facility id,code,codigo,cod,identificador,name,nombre,ref,label,etiqueta"
_DIAMETER = "diameter,internal diameter,diametro interior,diametro,diam,dia,dn,nominal diameter,diametro nominal,size"
_ELEVATION = "elevation,elev,ground level,cota,cota terreno,elevacion,altitud,altitude,z"
_STATUS = "status,estado,initial status,state,situacion,lifecycle status,lifecycle"
_DEMAND = "demand,base demand,demanda,demanda base,consumption,consumo"
_DIRECTION = "direction,sentido"
FIELDS = {
    "pipes": {
        "id": f"pipe id,id tramo,id tuberia,{_ID}",
        "diameter": f"{_DIAMETER},pipe diameter,pipe size,calibre",
        "material": "material,mat,pipe material,tipo material",
        "year": "year,install year,year laid,year installed,installed,install date,installation date,date laid,laid,"
        "ano,anio,anyo,ano instalacion,ano inst,fecha instalacion,fecha inst,fecha",
        "roughness": "roughness,hazen williams,hw c,c factor,rugosidad",
        "status": _STATUS,
        "start_elevation": "start elevation,from elevation,elev start,z start,z1,cota inicial,cota inicio,cota ini",
        "end_elevation": "end elevation,to elevation,elev end,z end,z2,cota final,cota fin",
        "elevation": _ELEVATION,
    },
    "valves": {
        "id": f"valve id,id valvula,{_ID}",
        "type": "valve type,function,funcion,type,tipo,tipo valvula,kind,clase",
        "status": _STATUS,
        "position": "normal position,position,posicion,posicion normal,normal status,open closed",
        "setting": "setting,initial setting,set point,set pressure,outlet pressure,consigna,tarado,presion salida,"
        "presion consigna,pressure,presion",
        "diameter": _DIAMETER,
        "direction": _DIRECTION,
        "elevation": _ELEVATION,
    },
    "sources": {
        "id": f"source id,{_ID}",
        "head": "head,total head,base head,hgl,water level,top water level,twl,altura piezometrica,cota piezometrica,"
        "piezometrica,altura total,carga,cota agua,cota lamina",
        "pressure": "pressure,presion,level,nivel",
        "elevation": _ELEVATION,
    },
    "tanks": {
        "id": f"tank id,{_ID}",
        "elevation": f"floor level,bottom elevation,cota solera,solera,cota fondo,{_ELEVATION}",
        "diameter": "diameter,diametro,diam",
        "volume": "volume,capacity,volumen,capacidad",
        "max_level": "max level,maximum level,nivel maximo,nivel max,depth,height,altura",
        "min_level": "min level,minimum level,nivel minimo,nivel min",
        "level": "init level,initial level,level,nivel inicial,nivel",
    },
    "pumps": {
        "id": f"pump id,{_ID}",
        "flow": "flow,design flow,duty flow,caudal,q",
        "lift": "lift,head,design head,duty head,altura,altura manometrica,h",
        "status": _STATUS,
        "direction": _DIRECTION,
    },
    "customers": {"id": f"meter id,contador,{_ID}", "demand": _DEMAND, "elevation": _ELEVATION},
    "hydrants": {"id": f"hydrant id,{_ID}", "elevation": _ELEVATION},
    "loggers": {"id": f"tag,logger id,sensor,{_ID}"},
    "elevations": {"id": f"node id,{_ID}", "elevation": f"{_ELEVATION},height,altura,level", "demand": _DEMAND},
}
STATUSES = {
    "abandoned": r"abandon\w* removed retired decommissioned proposed planned inactive baja anulad[oa] retirad[oa] "
    r"proyect\w* fuera out not",
    "partly closed": r"part\w* parcial\w* throttled semi\w* estrangulada",
    "closed": "closed? shut cerrad[oa] nc c off parad[oa]",
    "open": "open(ed)? abiert[oa] active activ[oa] service servicio live existing existente o a on",
}
VALVE_TYPES = {
    "PRV": r"prvs? vrps? reduc\w* regulador\w*",
    "PSV": r"psv sustain\w* sostenedora mantenedora",
    "CV": "cv nrv check return retencion antirretorno",
    # These let air or water out of the main, so that one which is closed does not close it.
    "outlet": "air washout wash blowoff blow drain scour relief hydrant ventosa desague descarga purga alivio hidrante",
    "isolation": "isolation isolating gate sluice butterfly ball line boundary tcv compuerta mariposa bola corte "
    "seccionamiento aislamiento frontera",
}
DIRECTIONS = {"against": "against reversed? backwards? inverso contrario", "with": "with forwards? directo"}


def meaning(text: str, words: Mapping[str, str]) -> str | None:
    """The first key of which a pattern is a word of the text. A number ends a word, as in PE100."""
    said = re.findall(r"[a-z]+", plain(text))
    if all(len(word) == 1 for word in said):
        said.append("".join(said))  # initials, such as C.I.
    for key, patterns in words.items():
        if any(re.fullmatch(patterns.replace(" ", "|"), word) for word in said):
            return key
    return None


def layer_role(name: str) -> str | None:
    role = meaning(name, LAYER_WORDS)
    is_bulk = (
        meaning(name, _METER_WORDS) and meaning(name, _BULK_WORDS) and not re.search("customer|client", plain(name))
    )
    return None if role == "customers" and is_bulk else role
